from distlineage.cli.main import main

raise SystemExit(main())
