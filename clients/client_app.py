"""The hospital's half of the Flower App. The node's `bfi-site` setting names the site file."""

from bfi_flower import client_app

app = client_app()
