package policy

import (
	"bytes"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"

	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/verify"
)

func TestTemplate(t *testing.T) {
	entity, err := openpgp.NewEntity("Test", "", "", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA})
	must(t, err)
	var public bytes.Buffer
	must(t, entity.Serialize(&public))

	var keys []TemplateKey
	text := public.Bytes()
	for _, name := range []string{"ops", "ops", "ops-2", "null", "", "a: \"b\",\n#c"} {
		parsed, err := verify.ParseKeys(text)
		must(t, err)
		keys = append(keys, TemplateKey{name, parsed[0]})
		text = []byte(testsign.New(t).Public())
	}
	template, err := Template(keys...)
	must(t, err)
	p := mustParse(t, string(template))
	if got := p.names(p.TrustedKeys()); got != "ops, ops-2, ops-2-2, null, key, a-b-c" {
		t.Errorf("names are %s", got)
	}
	for _, k := range keys {
		if p.Limited(k.Key) {
			t.Errorf("key %q is not trusted with everything", k.Name)
		}
	}
	wantDefaults(t, regexp.MustCompile(`(?m)^#([a-z]|  [a-z])`).ReplaceAllString(string(template), "$1"))

	_, err = Template()
	wantError(t, err, "needs a key")
}

func TestStandaloneTemplate(t *testing.T) {
	keys, err := verify.ParseKeys([]byte(keyA))
	must(t, err)
	text, err := StandaloneTemplate(TemplateKey{"ops", keys[0]})
	must(t, err)
	want := settings(defaults())
	want.Platform = Platform{Network: NetworkPlatform, Hostname: true, Facts: true}
	want.Boot.GrowRoot, want.Boot.HostKeys, want.Boot.NoRetry = true, HostKeysFresh, true
	if got := settings(mustParse(t, string(text))); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	// It still loads when every comment sign is removed, as it invites.
	mustParse(t, regexp.MustCompile(`(?m)^#([a-z]|  [a-z])`).ReplaceAllString(string(text), "$1"))
}

// wantDefaults checks that a policy gives every setting, each with its default.
func wantDefaults(t *testing.T, text string) {
	t.Helper()
	for _, section := range newLoader("").sections() {
		for key := range section {
			if !strings.Contains(text, "\n  "+key+":") {
				t.Errorf("%s is not shown", key)
			}
		}
	}
	want := settings(defaults())
	want.Files.Deny = []string{}
	if got := settings(mustParse(t, text)); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestPoliciesInTheManualLoad(t *testing.T) {
	page, err := os.ReadFile("../docs/policy.md")
	must(t, err)
	files := map[string]string{"ops.pub": keyA, "web.pub": keyB}
	blocks := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	if len(blocks) < 3 {
		t.Fatalf("found %d examples", len(blocks))
	}
	for _, block := range blocks {
		text := block[1]
		if !strings.Contains("\n"+text, "\nkeys:") {
			text += "keys: [{file: ops.pub}]\n"
		}
		if !strings.Contains(text, "version:") {
			text += "version: 1\n"
		}
		if _, err := Parse(policyIn(t, files), []byte(text)); err != nil {
			t.Errorf("%v in:\n%s", err, block[1])
		}
	}
}
