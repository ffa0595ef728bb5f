#!/bin/bash
#SBATCH --ntasks=24
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@60

# Load your site's DOLFINx here, by module or Spack. Submit with: sbatch cluster.slurm your_script.py
# If the script passes checkpoint=..., the signal makes it save, and submitting again resumes.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
srun python3 "$@"
