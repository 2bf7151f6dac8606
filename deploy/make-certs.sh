#!/bin/sh
# Make a private authority and the certificates of one cluster: make-certs.sh DIR [DAYS]
#
# DIR/scheduler, DIR/worker and DIR/client each get ca.crt, tls.crt and tls.key. Dask trusts
# whatever the authority signed and checks no host names, so use an authority for one cluster
# only. Its key is thrown away: nobody can sign a further certificate.
set -eu

fail() {
    echo "make-certs.sh: $1" >&2
    exit 2
}

case $# in 1 | 2) ;; *) fail "usage: make-certs.sh DIR [DAYS]" ;; esac
case $1 in -* | '') fail "usage: make-certs.sh DIR [DAYS]" ;; esac
target=$1
days=${2:-365}
case $days in *[!0-9]* | 0* | ??????*) fail "DAYS must be from 1 to 99999, not '$days'" ;; esac
[ ! -e "$target" ] || fail "$target exists, and a cluster may depend on it; name a new directory"
command -v openssl >/dev/null || fail "openssl is not installed"

umask 077
mkdir -p "$(dirname "$target")"
scratch=$(mktemp -d "$(dirname "$target")/.certs.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
trap 'exit 1' HUP INT TERM

quietly() {
    "$@" 2>"$scratch/log" || fail "$(cat "$scratch/log")"
}

new_key() {
    quietly openssl ecparam -name prime256v1 -genkey -noout -out "$1"
}

cat >"$scratch/openssl.cnf" <<'END'
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
authorityKeyIdentifier = keyid
END

new_key "$scratch/ca.key"
quietly openssl req -config "$scratch/openssl.cnf" -x509 -new -sha256 -extensions authority \
    -key "$scratch/ca.key" -subj "/CN=dask-opt authority" -days "$days" -out "$scratch/ca.crt"

for role in scheduler worker client; do
    folder=$scratch/certs/$role
    mkdir -p "$folder"
    new_key "$folder/tls.key"
    quietly openssl req -config "$scratch/openssl.cnf" -new -key "$folder/tls.key" \
        -subj "/CN=dask-opt $role" -out "$scratch/request"
    quietly openssl x509 -req -sha256 -in "$scratch/request" -days "$days" \
        -CA "$scratch/ca.crt" -CAkey "$scratch/ca.key" -set_serial "0x$(openssl rand -hex 16)" \
        -extfile "$scratch/openssl.cnf" -extensions member -out "$folder/tls.crt"
    cp "$scratch/ca.crt" "$folder/ca.crt"
done

echo '*' >"$scratch/certs/.gitignore"
mv "$scratch/certs" "$target"
echo "Wrote certificates for $days days to $target/scheduler, $target/worker and $target/client."
