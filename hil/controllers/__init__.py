"""Controllers that are not ours: in a process of their own, another program or a board, reached by our frames."""
