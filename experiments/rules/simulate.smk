rule simulate:
    output:
        f"results/{RUN}/jobs/{{experiment}}/{{name}}.json",
    log:
        f"results/{RUN}/logs/{{experiment}}/{{name}}.log",
    wildcard_constraints:
        experiment="|".join(name for name in JOBS if name != "huge"),
    params:
        job=lambda wildcards: job_text(wildcards.experiment, wildcards.name),
        source=plan.simulation_digest(),
    threads: 1
    shell:
        "{COMMAND:q} simulate {params.job:q} {output:q} 2> {log:q}"


use rule simulate as simulate_huge with:
    wildcard_constraints:
        experiment="huge",
    # All the cores, so that nothing else competes for the memory or its bandwidth.
    threads: all_cores()


rule gather:
    input:
        lambda wildcards: [
            f"results/{RUN}/jobs/{wildcards.experiment}/{name}.json"
            for name in JOBS[wildcards.experiment]
        ],
    output:
        f"results/{RUN}/data/{{experiment}}.json",
    log:
        f"results/{RUN}/logs/{{experiment}}/gather.log",
    shell:
        "{COMMAND:q} gather {output:q} {input:q} 2> {log:q}"
