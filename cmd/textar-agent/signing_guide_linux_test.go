package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func TestPoliciesInTheSigningGuide(t *testing.T) {
	dir := t.TempDir()
	inShell(t, dir, "for name in ops ci alice bob carol; do textar-agent keygen --no-passphrase -o $name; done")
	for _, policy := range codeBlocks(t, "docs/signing.md", "yaml") {
		inShell(t, dir, "cat >policy.yaml <<'END'\n"+policy+"END\ntextar-agent policy check policy.yaml")
	}
}

// The clouds' clients are a script over OpenSSL here, with the input and
// output that their documentation gives. So this tests the guide's shell, not a cloud.
const standInClients = `
openssl ecparam -genkey -name prime256v1 -out kms.key
mkdir bin rootfs && echo Welcome > rootfs/motd
cat > bin/aws <<'END'
#!/bin/sh -e
after() { name=$1; shift; while [ "$1" != "$name" ]; do shift; done; echo "$2"; }
case "${0##*/} $*" in
"aws kms get-public-key "*) openssl pkey -in kms.key -pubout -outform DER | openssl base64 -A; echo ;;
"aws kms sign "*) file=$(after --message "$@"); openssl dgst -sha256 -sign kms.key "${file#fileb://}" | openssl base64 -A; echo ;;
"gcloud kms keys versions get-public-key "*) openssl pkey -in kms.key -pubout -out "$(after --output-file "$@")" ;;
"gcloud kms asymmetric-sign "*) openssl dgst -sha256 -sign kms.key "$(after --input-file "$@")" ;;
"az keyvault key download "*) openssl pkey -in kms.key -pubout -out "$(after --file "$@")" ;;
"az keyvault key sign "*) after --digest "$@" | openssl base64 -d -A | openssl pkeyutl -sign -inkey kms.key | openssl base64 -A; echo ;;
*) exit 2 ;;
esac
END
chmod +x bin/aws && ln -s aws bin/gcloud && ln -s aws bin/az
PATH=$PWD/bin:$PATH
`

func TestKMSCommandsInTheSigningGuide(t *testing.T) {
	testenv.NeedTool(t, "openssl")
	blocks := slices.DeleteFunc(codeBlocks(t, "docs/signing.md", "sh"), func(block string) bool { return !strings.Contains(block, "--sign-command") })
	if len(blocks) != 4 {
		t.Fatalf("found %d examples, want OpenSSL's and three clouds'", len(blocks))
	}
	for _, block := range blocks {
		out := inShell(t, t.TempDir(), standInClients+block+"textar-agent policy init kms.pem > policy.yaml\ntextar-agent verify --policy policy.yaml web.textar")
		if !strings.Contains(out, "signed by kms\n") {
			t.Errorf("got\n%s", out)
		}
	}
}
