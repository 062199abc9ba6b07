# For --use-plugin, when the app is installed where it can call sbatch.
plugin: SLURM
plugin_args:
  # Match --cpus-per-task to --omp-nthreads, and --mem to the estimate that the app prints.
  sbatch_args: --time=01:00:00 --cpus-per-task=1 --mem=4G
  max_jobs: 100
