"""Packet and cell captures: pcap, pcapng and ERF."""
