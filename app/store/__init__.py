"""Tables, connections and the work queue: the only place where anything is kept."""
