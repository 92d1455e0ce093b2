"""The default way of `propagate`: polynomial pieces of A(t), and the cheapest step within each."""
