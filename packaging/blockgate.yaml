# An example of /etc/blockgate/blockgate.yaml. Each key is the flag of `blockgate serve` with the same name.
# Check it with `blockgate serve --config FILE --check`, and apply it with `systemctl reload blockgate`.
# Relative paths start from the folder of this file.

listen: 127.0.0.1:10809
socket: /run/blockgate/nbd.sock
http: 127.0.0.1:9809
cache-size: 1G

# To serve a network, listen on 0.0.0.0:10809 and have clients prove who they are:
#tls-certificates: tls
#tls-verify-peer: true
#tls-psk: keys.psk

exports:
  disk: /srv/blockgate/disk.img

  #database:
  #  source: rbd:rbd/database
  #  single-writer: true
  #  max-iops: 5000
  #  allow:
  #    - networks: 192.0.2.0/24
  #      identities: [db1, db2]
  #    - identities: backup
  #      read-only: true

# Every volume and snapshot of a pool, as they come and go: images/VOLUME and images/VOLUME@SNAPSHOT.
#pools:
#  images:
#    source: rbd:images/
#    read-only: true
