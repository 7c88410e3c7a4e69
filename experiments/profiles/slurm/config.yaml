# snakemake --profile experiments/profiles/slurm, with the extra cyem[slurm] installed.
# Add your site's slurm_account and slurm_partition to default-resources.
# Run times are in minutes, and allow for cores several times slower than those measured.
executor: slurm
jobs: 200
latency-wait: 60
rerun-incomplete: true
default-resources:
  mem_mb: 1000
  runtime: 10
set-threads:
  simulate: 1
  simulate_huge: 8
  gather: 1
set-resources:
  simulate:
    mem_mb: 1000
    runtime: 30
  simulate_huge:
    mem_mb: 20000
    runtime: 30
  gather:
    mem_mb: 500
    runtime: 5
