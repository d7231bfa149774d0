"""The files of a deployment: certificates, node keys, public files, proxy and services."""
