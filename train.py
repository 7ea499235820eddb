"""The command ``vmbp-train``, for use in a checkout."""

from unfolded_vmbp.cli.train import main

if __name__ == "__main__":
    main()
