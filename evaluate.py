"""The command ``vmbp-evaluate``, for use in a checkout."""

from unfolded_vmbp.cli.evaluate import main

if __name__ == "__main__":
    main()
