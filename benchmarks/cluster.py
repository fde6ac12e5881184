"""What is lost when one of two Ray nodes is killed under a fleet at 1 Hz.

python -m benchmarks.cluster      (from the checkout; it needs the extra `cluster` and `unshare`, and takes a minute)
"""

from tests.adapters.service.ray_cluster import run_isolated

if __name__ == "__main__":
    for key, value in run_isolated().items():
        print(f"{key}: {value}")
