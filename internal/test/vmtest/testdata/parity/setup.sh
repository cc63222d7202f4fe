# Prepares the image of both guests, under chroot. All that they fetch comes from
# mock.py on their own loopback, and what a document needs is kept in /opt/parity.
cd /opt/parity
rm -f /etc/apt/sources.list
cat >/etc/apt/sources.list.d/debian.sources <<END
Types: deb
URIs: http://127.0.0.1/debian
Suites: trixie trixie-updates
Components: main
Signed-By: /usr/share/keyrings/debian-archive-keyring.gpg

Types: deb
URIs: http://127.0.0.1/debian-security
Suites: trixie-security
Components: main
Signed-By: /usr/share/keyrings/debian-archive-keyring.gpg
END

# One signed repository with one package stands in for every mirror.
mkdir -p package/DEBIAN
printf 'Package: parity\nVersion: 1.0\nArchitecture: all\nMaintainer: none\nDescription: nothing\n' >package/DEBIAN/control
dpkg-deb --build package parity.deb
sum() { sha256sum <"$1" | cut -d' ' -f1; }
{ cat package/DEBIAN/control; printf 'Filename: parity.deb\nSize: %s\nSHA256: %s\n' "$(wc -c <parity.deb)" "$(sum parity.deb)"; } >Packages
export GNUPGHOME=/tmp/gnupg
mkdir -m 700 $GNUPGHOME
gpg --batch --passphrase '' --quick-generate-key parity ed25519 sign never
gpg --armor --export >apt.asc
gpg --with-colons --list-keys | awk -F: '$1 == "fpr" { print $10 }' >apt.id
gpg --export | tee /usr/share/keyrings/debian-archive-keyring.gpg >/etc/apt/trusted.gpg.d/parity.gpg
printf 'Date: %s\nComponents: main\nArchitectures: amd64\nSHA256:\n %s %s main/binary-amd64/Packages\n' \
	"$(date -Ru -d yesterday)" "$(sum Packages)" "$(wc -c <Packages)" | gpg --clearsign >InRelease
gpgconf --kill all
# The guests have no resolv.conf, without which gpg's own resolver reaches no key server.
mkdir -p /etc/gnupg
echo standard-resolver >/etc/gnupg/dirmngr.conf

certificate() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 "$@"; }
certificate -subj /CN=private -keyout private-ca.key -out private-ca.pem
certificate -subj /CN=mock -keyout mock.key -out mock.pem -addext subjectAltName=DNS:github.com,DNS:api.github.com,DNS:launchpad.net
cp mock.pem /usr/local/share/ca-certificates/mock.crt
cat mock.pem >>/etc/ssl/certs/ca-certificates.crt
ln -s /opt/parity/mock.pem "/etc/ssl/certs/$(openssl x509 -noout -hash -in mock.pem).0"
echo '127.0.0.1 github.com api.github.com launchpad.net' >>/etc/hosts

ssh-keygen -q -t ed25519 -N '' -f authority
for kind in ed25519 ecdsa rsa; do
	ssh-keygen -q -t $kind -N '' -f $kind
	ssh-keygen -q -s authority -h -I parity $kind.pub
done

cat >/usr/bin/snap <<'END'
#!/bin/sh
case $1 in install) echo "$*" ;; ack) echo ack ;; esac >>/srv/snap-calls
END
chmod +x /usr/bin/snap

cat >/etc/systemd/system/mock.service <<END
[Service]
Type=forking
ExecStart=/usr/bin/python3 /opt/parity/mock.py
END
