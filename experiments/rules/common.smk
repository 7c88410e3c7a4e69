import importlib.util
import json
import os
import sys
from pathlib import Path

from snakemake.exceptions import WorkflowError

for module in ("cyem", "matplotlib", "pandas", "tabulate"):
    if importlib.util.find_spec(module) is None:
        raise WorkflowError(f"{module} is missing: run `pip install -e '.[workflow]'`")

sys.path.insert(0, str(workflow.basedir))

from experiments import config as configuration
from experiments import plan
from experiments.plan import OUTPUTS

try:
    typed = configuration.misread(workflow.configfiles)
    SETTINGS = configuration.load({**config, **typed, **workflow.config_settings.config})
except configuration.ConfigError as error:
    raise WorkflowError(str(error)) from None

RUN = SETTINGS["name"]
REDRAWN = "redrawn"
JOBS = plan.jobs(SETTINGS)
SEARCH_PATH = os.pathsep.join(filter(None, [str(workflow.basedir), os.environ.get("PYTHONPATH")]))
COMMAND = ["env", f"PYTHONPATH={SEARCH_PATH}", sys.executable, "-m", "experiments"]


def all_cores() -> int:
    try:
        return workflow.cores
    except WorkflowError:
        # --report, --unlock and --summary run no job, and are given no cores.
        return 1


def drawn(run, *experiments):
    return [f"results/{run}/figures/{OUTPUTS[name][0][0]}.png" for name in experiments]


def job_text(experiment, name):
    job = {**JOBS[experiment][name], "name": f"{experiment}/{name}", "seed": SETTINGS["seed"]}
    return json.dumps(job, sort_keys=True)
