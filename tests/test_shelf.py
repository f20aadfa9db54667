import pickle
import tracemalloc

import numpy as np

from hirem_spark.shelf import Shelf


def test_the_values_come_back_in_order_and_in_another_process_too():
    shelf = Shelf({"motor": [1.5], "fire": [2.5]})
    for own in (shelf, pickle.loads(pickle.dumps(shelf))):
        assert list(own.items()) == [("motor", [1.5]), ("fire", [2.5])]
        assert "marine" not in own


def test_many_paths_are_not_held_in_memory():
    paths = np.arange(125_000.0)
    tracemalloc.start()
    try:
        shelf = Shelf(dict.fromkeys(map(str, range(40)), paths))
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < paths.nbytes and np.array_equal(shelf["39"], paths)
