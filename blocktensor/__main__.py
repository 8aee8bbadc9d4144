"""``python -m blocktensor`` is the `blocktensor` command."""

from blocktensor._cli.main import main

if __name__ == "__main__":
    main()
