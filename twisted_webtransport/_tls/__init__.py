"""
Certificates, trust, dialling, and questions for a TLS transport.
"""
