"""Run `python *arguments` and print its seconds, peak memory and output.

A child starts with its parent's peak memory, so the parent must be this small process.
"""

import json
import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.PIPE, text=True, check=True)
    elapsed = time.perf_counter() - start
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    print(json.dumps([elapsed, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / unit, done.stdout]))
