"""From fitted layers to paths (Algorithm 1), and the chain ladder beside them."""
