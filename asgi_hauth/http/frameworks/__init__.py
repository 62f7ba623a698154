"""One module for each framework. Each names its `routing.adapter.Adapter` as `ADAPTER`."""
