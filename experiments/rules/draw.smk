def data_file(experiment):
    committed = Path(workflow.basedir, "paper_figures", "data", f"{experiment}.json")
    return lambda wildcards: (
        committed if wildcards.run == REDRAWN else f"results/{wildcards.run}/data/{experiment}.json"
    )


def reported(path, experiment, name):
    caption = str(Path(workflow.basedir, "experiments", "report", f"{experiment}.rst"))
    return report(path, caption=caption, category=experiment, labels={"item": name})


for experiment, (figures, tables) in OUTPUTS.items():

    rule:
        name:
            f"draw_{experiment}"
        input:
            data_file(experiment),
        output:
            [reported(f"results/{{run}}/figures/{name}.png", experiment, name) for name in figures],
            [f"results/{{run}}/figures/{name}.pdf" for name in figures],
            [
                reported(f"results/{{run}}/tables/{name}.csv", experiment, f"table {name}")
                for name in tables
            ],
            [f"results/{{run}}/tables/{name}.md" for name in tables],
        log:
            f"results/{{run}}/logs/{experiment}/draw.log",
        params:
            source=plan.drawing_digest(),
        shell:
            "{COMMAND:q} draw {input:q} results/{wildcards.run:q} 2> {log:q}"
