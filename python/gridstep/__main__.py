"""`python -m gridstep`"""

from gridstep.cli import main

if __name__ == "__main__":
    main()
