import matplotlib

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the notebook cells marked slow")
