import pickle
import tracemalloc

import numpy as np

from hirem_spark.shelf import Shelf


def test_the_values_come_back_by_their_keys_order_and_in_another_process_too():
    shelf = Shelf()
    shelf["motor"] = [1.5]
    shelf["fire"] = [2.5]
    for own in (shelf, pickle.loads(pickle.dumps(shelf))):
        assert list(own.items()) == [("fire", [2.5]), ("motor", [1.5])]
        assert "marine" not in own


def test_many_paths_are_not_held_in_memory():
    paths = np.arange(125_000.0)
    tracemalloc.start()
    try:
        shelf = Shelf()
        for segment in range(40):
            shelf[str(segment)] = paths
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < paths.nbytes and np.array_equal(shelf["39"], paths)
