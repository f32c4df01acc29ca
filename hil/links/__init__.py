"""Links carry vectors of named signals between the harness and a plant, and know nothing of plans."""
