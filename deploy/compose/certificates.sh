#!/bin/sh
# Makes the authority if there is none, and puts a new certificate in each service's volume.
set -eu
cd /etc/flame/certs
flmadm certs init --dir .

issue() {
    role=$1
    shift
    flmadm certs issue --dir . --role "$role" "$@"
    install -m 644 ca.crt "../issued/$role/ca.crt"
    install -m 644 "$role.crt" "../issued/$role/tls.crt"
    install -m 600 "$role.key" "../issued/$role/tls.key"
}

issue manager --host flame-session-manager
issue cache --host flame-object-cache
issue worker
issue admin
