import sys

from p2pagent.cli import main

if __name__ == "__main__":
    sys.exit(main())
