"""``python -m fe_ddtv`` is ``fe-ddtv``."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
