//go:build linux

package dispatch_test

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/textar"
)

func replace(data []byte, old, replacement string) []byte {
	return bytes.ReplaceAll(data, []byte(old), []byte(replacement))
}

func TestUnsignedHasNoEffect(t *testing.T) {
	r := newRig(t, "")
	entries := []entry{typed("hook", "text/cloud-boothook", "touch ran\n"), mode(file("a", "one\n"), 0o600)}
	good := r.signed(entries...)
	r.refuses(r.unsigned(entries...), "b:1: the bundle is not signed")
	r.refuses(replace(good, "Xone", "Xtwo"), "bad signature by key ops")
	r.refuses(replace(good, "600", "666"), "bad signature by key ops")
	r.refuses(r.sec.Sign(replace(good, "Xone", "Xtwo")), "bad signature by key ops")
	r.refuses(testsign.New(t).Sign(r.unsigned(entries...)), "not trusted", "no good signature")
	r.refuses(r.extend(good, file("tail", "")), ": tail: it was added after")
	r.refuses(r.extend(good, typed("tail", textar.TypeSkip, "")), ": tail: it was added after")
	r.refuses(r.extend(good, typed("tail", "no/handler", "")), ": tail: it was added after")
	if plan := r.apply(r.sec.Sign(r.extend(good, file("tail", "t\n")))); !slices.Equal(plan.Signers, []string{"ops", "sec"}) {
		t.Errorf("signers are %q", plan.Signers)
	}
	r.want("tail", "t\n")
}

func TestSurvivesTransport(t *testing.T) {
	encode := func(b []byte) []byte { return base64.StdEncoding.AppendEncode(nil, b) }
	for name, wrap := range map[string]func([]byte) []byte{
		"gzip": func(b []byte) []byte {
			var out bytes.Buffer
			z := gzip.NewWriter(&out)
			_, _ = z.Write(b)
			z.Close()
			return out.Bytes()
		},
		"base64 twice": func(b []byte) []byte { return encode(encode(b)) },
		"BOM":          func(b []byte) []byte { return append([]byte("\xef\xbb\xbf"), b...) },
		"CRLF":         func(b []byte) []byte { return replace(b, "\n", "\r\n") },
		"trimmed":      bytes.TrimSpace,
		"padded":       func(b []byte) []byte { return []byte("\n\n" + string(b) + "\n  \n\n") },
		"PowerShell": func(b []byte) []byte {
			out := []byte{0xff, 0xfe}
			for _, unit := range utf16.Encode([]rune(string(replace(b, "\n", "\r\n")))) {
				out = append(out, byte(unit), byte(unit>>8))
			}
			return out
		},
		"multipart": func(b []byte) []byte {
			return []byte("Content-Type: multipart/mixed; boundary=Z\nMIME-Version: 1.0\n\n--Z\nContent-Type: text/plain\n\nhi\n" +
				"--Z\nContent-Type: application/x-textar\n\n" + string(b) + "\n--Z--\n")
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "")
			bundle := r.signed(file("a", "é\ntwo\n"))
			r.refuses(wrap(replace(bundle, "Xtwo", "Xtoo")), "bad signature")
			r.apply(wrap(bundle))
			r.want("a", "é\ntwo\n")
		})
	}
}

func TestThreshold(t *testing.T) {
	r := newRig(t, "signatures: {threshold: 2}")
	once := r.signed(file("a", "a\n"))
	r.refuses(once, "only 1 of 2")
	r.refuses(r.ops.Sign(once), "only 1 of 2")
	r.refuses(r.web.Sign(once), "key web")
	r.refuses(r.signed(), "only 1 of 2")
	r.apply(r.sec.Sign(once))
}

func TestLimitedKey(t *testing.T) {
	r := newRig(t, "")
	r.put("etc/", "srv/www/out -> /etc")
	web := func(entries ...entry) []byte { return r.web.Sign(r.unsigned(entries...)) }
	inner := func(params string, entries ...entry) entry {
		return typed("inner", textar.Type("application/x-textar"+params), string(r.unsigned(entries...)))
	}
	r.refuses(web(file("etc/a", "")), "b:2: etc/a: ", "key web")
	r.refuses(web(script("srv/www/run", "true")), "text/x-shellscript", "key web")
	r.refuses(web(file("srv/www/out/a", "")), "it lands at etc/a")
	r.refuses(web(link("srv/www/l", "/etc/shadow")), "the link's target")
	r.refuses(web(link("srv/www/l", "../../etc")), "the link's target")
	r.refuses(web(link("srv/www/l", "out/shadow")), "the link's target")
	r.refuses(web(link("srv/www/up", "."), link("srv/www/l", "up/../x")), ".. after a name")
	r.refuses(web(inner("; dest=/etc", file("a", ""))), "inner: etc/a: ")
	r.refuses(web(inner("; dest=/srv/www", script("run", "true"))), "inner: run: ", "key web")
	if plan := r.apply(web(link("srv/www/l", "app/a"), inner("; dest=/srv/www/app", file("a", "a\n")))); !plan.Limited {
		t.Error("the plan is not limited")
	}
	r.want("srv/www/l", "a\n")
}

func TestEntrySignatures(t *testing.T) {
	build := func(r *rig, e entry) []byte {
		return r.unsigned(e, typed(e.Name+".sig", "signature/signify", r.ops.Detached([]byte(e.Content))))
	}
	r := newRig(t, "")
	r.refuses(build(r, file("a", "a\n")), "an entry signature does not count")
	r.apply(r.ops.Sign(build(r, file("a", "a\n"))))
	r.want("a.sig", r.ops.Detached([]byte("a\n")))

	r = newRig(t, "signatures: {require: entries}")
	r.refuses(build(r, script("a", "true")), "does not count for the type")
	r.refuses(build(r, owned(file("a", "a\n"), "root", "")), "with an owner")
	r.refuses(replace(build(r, file("a", "a\n")), "Xa\n", "Xb\n"), "bad signature")
	r.apply(build(r, file("a", "a\n")))
	r.want("a", "a\n")
	r.wantNo("a.sig")

	inner := typed("in", "application/x-textar; owners=keep", string(r.unsigned(owned(file("srv/www/a", ""), "root", ""))))
	r.refuses(r.unsigned(inner, typed("in.sig", "signature/signify", r.web.Detached([]byte(inner.Content)))), "it has an owner", "takes a bundle signature")
}

func TestRequireNone(t *testing.T) {
	r := newRig(t, "signatures: {require: none}")
	r.refuses(replace(r.signed(file("a", "a\n")), "Xa\n", "Xb\n"), "bad signature")
	contains(t, fmt.Sprint(r.apply(r.unsigned(file("a", "a\n"))).Warnings), "signatures are not required")
}

func TestRollback(t *testing.T) {
	r := newRig(t, "")
	dated := func(by *testsign.Signer, year int) []byte {
		b := r.unsigned(file("srv/www/a", fmt.Sprintln(year)))
		if year != 0 {
			b = bytes.Replace(b, []byte("}"), fmt.Appendf(nil, `,"creation_date":"%d-01-01T00:00:00Z"}`, year), 1)
		}
		return by.Sign(b)
	}
	r.apply(dated(r.ops, 0))
	r.apply(dated(r.ops, 2020))
	r.apply(dated(r.ops, 2020))
	r.refuses(dated(r.sec, 2019), "rollback", "2020-01-01")
	r.refuses(dated(r.ops, 0), "no signed creation_date")

	// A limited key locks out nobody but itself.
	r.apply(dated(r.web, 2999))
	r.refuses(dated(r.web, 2021), "rollback")
	r.apply(dated(r.ops, 2021))
	r.refuses(r.web.Sign(dated(r.ops, 2020)), "rollback")

	r.Force = true
	r.apply(dated(r.ops, 2010))
	r.Force = false
	r.apply(dated(r.ops, 2011))

	r.Boot = &dispatch.Boot{InstanceID: "clone"}
	r.apply(dated(r.ops, 2001))

	// A stored bundle is not refused, and writes nothing over a newer one.
	stored := &dispatch.Boot{Accepted: time.Now()}
	r.Boot = nil
	r.apply(dated(r.ops, 2005))
	r.Boot = stored
	r.apply(dated(r.ops, 2001))
	r.want("srv/www/a", "2005\n")
	contains(t, warnings(r.apply(dated(r.ops, 2002))), "a newer bundle has been applied")
	r.want("srv/www/a", "2005\n")

	// At a boot, a limited key's bundle does not go back behind the others' either.
	r.Boot = &dispatch.Boot{}
	r.refuses(dated(r.web, 2004), "rollback")
	r.Boot = nil
	r.apply(dated(r.web, 2004))
}

func TestStoredBundleIsJudgedAsAccepted(t *testing.T) {
	r := newRig(t, "")
	bundle := r.ops.Sign(bytes.Replace(r.unsigned(file("a", "")), []byte("}"), []byte(`,"expires":"2020-01-01T00:00:00Z"}`), 1))
	r.Force = true
	r.refuses(bundle, "expired")
	r.Boot = &dispatch.Boot{Accepted: time.Date(2019, 1, 1, 0, 0, 0, 0, time.UTC)}
	r.apply(bundle)
}

func TestUpdateOfOnlyASignatureFile(t *testing.T) {
	r := newRig(t, "")
	r.Boot = &dispatch.Boot{InstanceID: "1"}
	for _, signature := range []string{r.sec.Detached([]byte("x\n")), r.ops.Detached([]byte("x\n"))} {
		r.apply(r.signed(file("a", "x\n"), typed("a.sig", "signature/signify", signature)))
		r.want("a.sig", signature)
	}
}

func TestSkipAndUnhandled(t *testing.T) {
	entries := []entry{typed("note", textar.TypeSkip, ""), typed("odd", "no/handler", ""), typed("pipe", "fifo", ""), script("run", "touch ran")}
	r := newRig(t, "handlers: {allow: [no/*]}")
	plan := r.apply(r.signed(entries...))
	if len(plan.Skipped) != 4 || len(plan.Warnings) != 3 || len(plan.Files)+len(plan.Steps) != 0 {
		t.Errorf("got %+v", plan)
	}
	r = newRig(t, "entries: {skip: reject, unhandled: reject}")
	r.refuses(r.signed(entries...), "b:2: note: ", "entries.skip", ": odd: ", ": pipe: ", "entries.unhandled")
	r.refuses(r.signed(typed("in", "application/x-textar", string(r.unsigned(entries[0])))), "in: note: ", "entries.skip")
}

func TestVerify(t *testing.T) {
	r := newRig(t, "entries: {skip: reject}")
	verdict, err := dispatch.Verify(r.Policy, "b", r.signed(file("a", "")))
	if err != nil || len(verdict.Signatures) != 1 || verdict.Signatures[0].Key != "ops" {
		t.Errorf("got %+v, %v", verdict, err)
	}
	_, err = dispatch.Verify(r.Policy, "b", r.web.Sign(r.unsigned(file("a", ""), typed("srv/www/s", textar.TypeSkip, ""))))
	contains(t, fmt.Sprint(err), "key web", "entries.skip")
}

func TestMalformed(t *testing.T) {
	r := newRig(t, "limits: {entries: 5}")
	for text, says := range map[string]string{
		`{"filename":"../a"}`:                                `b:2: ../a: `,
		`{"filename":"/a"}`:                                  `b:2: /a: `,
		`{"filename":"a"}` + "\n" + `{"filename":"./a"}`:     `b:3: `,
		`{"filename":"a","filename":"b"}`:                    `b:2: `,
		`{"filename":"a","Type":"skip"}`:                     `b:2: `,
		`{"filename":"a","features":["Future"]}`:             `Future`,
		`{"filename":"a","aclposix1e":["what"]}`:             `b:2: a: aclposix1e`,
		`{"filename":"a","type":"application/zip; dest"}`:    `name=value`,
		`{"filename":"` + strings.Repeat("a/", 1500) + `a"}`: `limits.entries`,
	} {
		r.rejects(true, r.ops.Sign([]byte(`{"format":"textar/1"}`+"\n"+text+"\n")), says)
	}
	r.rejects(true, []byte("#cloud-config\n"), "not a textar bundle")
}

func TestNamesCannotForgeLines(t *testing.T) {
	r := newRig(t, "files: {deny: ['**']}")
	r.refuses(r.signed(file("a\nb\u202e\x1b[2J", "")), `b:2: a\nb\u202e\x1b[2J: `)
}
