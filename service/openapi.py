"""Print the OpenAPI document."""

import json

from service.server import build_app

if __name__ == "__main__":
    print(json.dumps(build_app().openapi(), indent=1))
