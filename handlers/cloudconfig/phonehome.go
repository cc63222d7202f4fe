package cloudconfig

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/provision"
)

func phoneHomeFields() []string {
	return []string{"pub_key_rsa", "pub_key_ecdsa", "pub_key_ed25519", "instance_id", "hostname", "fqdn"}
}

func phoneHomeModule() module.Module {
	post := shape.Indivisible(shape.Either(shape.OneOf("all"), shape.ListOf(shape.OneOf(append(phoneHomeFields(), "pub_key_dsa")...))))
	return module.New(shape.Keys{"phone_home": shape.Object(shape.Keys{"url": shape.Text, "post": post, "tries": shape.Number})}, dispatch.Final, readPhoneHome)
}

type phoneHome struct {
	at  document.Value
	url string
	// fqdn is the document's, if it gives one.
	fqdn  string
	post  []string
	tries int
	// input is the action's Input. It comes from the last part alone, if that part has the url.
	input []byte
}

func readPhoneHome(doc document.Fields) module.Config {
	v := doc.Get("phone_home")
	f := v.Fields()
	if !v.Given() || !f.Need(v, "url") {
		return nil
	}
	c := phoneHome{at: v, url: f.Get("url").OneLine(), post: readPost(f.Get("post")), tries: cmp.Or(int(f.Get("tries").Int(1, 1000)), 10)}
	c.fqdn = doc.Get("fqdn").Raw()
	if c.fqdn == "" && strings.Contains(doc.Get("hostname").Raw(), ".") {
		c.fqdn = doc.Get("hostname").Raw()
	}
	if err := fetch.CheckURL(c.address("id")); err != nil && f.Get("url").IsScalar() {
		f.Get("url").Fail("%v", err)
	}
	posted := c.post
	if f.Get("post").PartIndex() != v.PartIndex() && f.Get("url").PartIndex() == v.PartIndex() {
		posted = phoneHomeFields()
	}
	c.input = provision.Input(append([]string{c.url}, posted...)...)
	return c
}

func readPost(v document.Value) []string {
	if !v.Given() || v.Is("all") {
		return phoneHomeFields()
	}
	return v.Items().Map(document.Value.Chosen)
}

func (c phoneHome) address(instance string) string {
	return module.Expand(c.url, func(name string) (string, bool) { return url.PathEscape(instance), name == "INSTANCE_ID" })
}

func (c phoneHome) Plan(p *module.Plan) {
	if !p.Live(c.at, "phoning home") {
		return
	}
	outside := p.Outside
	p.Act(c.at, dispatch.Action{
		ID: "phone_home", Input: c.input, Summary: "post " + module.Listed(c.post) + " to " + module.HostOf(c.address("ID")),
		Run: provision.WithTools(func(t provision.Tools) error {
			_, err := outside.Download(t, c.address(t.InstanceID()), fetch.Options{
				Method: http.MethodPost, Body: []byte(c.form(t).Encode()), Tries: c.tries, MaxSize: 1 << 20, Backoff: fetch.Backoff,
				Header: http.Header{"Content-Type": {"application/x-www-form-urlencoded"}},
			})
			if fetch.Status(err)/100 == 2 || errors.Is(err, fetch.ErrTooLarge) {
				return nil // it has arrived, and the reply is of no interest
			}
			return err
		}),
	})
}

// form gathers what is posted. As in cloud-init, N/A stands for what the machine lacks.
func (c phoneHome) form(t provision.Tools) url.Values {
	name, _ := os.Hostname()
	short, _, _ := strings.Cut(name, ".")
	known := map[string]string{"instance_id": t.InstanceID(), "hostname": short, "fqdn": cmp.Or(c.fqdn, name)}
	form := url.Values{}
	for _, name := range c.post {
		if kind, ok := strings.CutPrefix(name, "pub_key_"); ok {
			known[name] = t.Read(provision.HostKeyFile(kind) + ".pub")
		}
		form.Set(name, cmp.Or(known[name], "N/A"))
	}
	return form
}
