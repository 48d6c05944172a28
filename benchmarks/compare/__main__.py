from benchmarks.runner import run

if __name__ == "__main__":
    run("benchmarks.compare")
