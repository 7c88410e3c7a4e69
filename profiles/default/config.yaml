# Snakemake reads this by itself. After a kill, it redoes the jobs that were running.
rerun-incomplete: true
