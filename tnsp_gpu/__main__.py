from tnsp_gpu.cli import main

raise SystemExit(main())
