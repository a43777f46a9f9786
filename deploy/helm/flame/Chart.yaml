apiVersion: v2
name: flame
description: Flame, a distributed engine for AI workloads
type: application
version: 0.1.0
appVersion: 0.6.0
kubeVersion: ">=1.25.0-0"
