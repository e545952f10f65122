"""`python -m hdclust_gpu` is the `hdclust` command."""

from hdclust_gpu.cli import main

if __name__ == "__main__":
    main()
