#!/bin/bash
#SBATCH --ntasks=24
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@60

# Load your site's DOLFINx here, by module or Spack. Submit with: sbatch cluster.slurm your_script.py
# If the script passes checkpoint=..., the signal makes it save, and submitting again resumes.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# srun's plugin must suit the MPI: pmix for Open MPI, and most often pmi2 for MPICH. If it does not,
# each task may run alone as rank 0, and all write the same files. `srun --mpi=list` shows the choices.
# export SLURM_MPI_TYPE=pmix  # As `srun --mpi=pmix`, where the site's default does not suit.
srun python3 -c "
from mpi4py import MPI
assert MPI.COMM_WORLD.size == $SLURM_NTASKS, 'The tasks did not find each other: set SLURM_MPI_TYPE'
" || exit
srun python3 "$@"
