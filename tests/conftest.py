pytest_plugins = ["support.services", "support.flink"]
