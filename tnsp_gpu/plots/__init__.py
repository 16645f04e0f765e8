"""Pictures of runs, finished or not. Only `drawing` and the modules below it load matplotlib."""
