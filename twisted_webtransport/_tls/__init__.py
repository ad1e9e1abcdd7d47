"""
Certificates, trust, and what the carriers on TLS share: dialling, pings and receipts.
"""
