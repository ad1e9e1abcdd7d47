"""
Certificates, trust, and what a TLS transport can tell us.
"""
