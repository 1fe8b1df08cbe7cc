apiVersion: v2
name: ringpipe
description: Sends the traffic of chosen pods to a pool of sensors such as Suricata and Zeek.
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.22.0-0"
