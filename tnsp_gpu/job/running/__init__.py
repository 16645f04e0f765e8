"""Running a planned job: its steps, its signals, its progress and its MPI ranks."""
