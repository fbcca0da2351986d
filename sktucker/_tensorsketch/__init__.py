"""`TensorSketchTucker`. `solver.py` iterates on the sketches that `sketching.py` takes."""
