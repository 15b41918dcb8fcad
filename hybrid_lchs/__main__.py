import sys

from hybrid_lchs.cli import main

if __name__ == "__main__":
    sys.exit(main())
