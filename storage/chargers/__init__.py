"""The chargers that connect over OCPP: which car each serves, their credentials, and what drivers ask for.

The controller's gateway uses these files, and `flexbid doctor` checks them.
"""
