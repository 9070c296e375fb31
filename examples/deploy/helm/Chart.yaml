apiVersion: v2
name: sealgate
description: A registry proxy that serves only images whose signatures meet your policy
version: 1.1.0
kubeVersion: ">=1.27.0-0"
