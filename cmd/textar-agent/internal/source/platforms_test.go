//go:build linux

package source

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

// forEachCloud runs a test for every platform that answers over HTTP. They mostly
// wait, so all run at once, where t.Parallel would run one for each core.
func forEachCloud(t *testing.T, test func(t *testing.T, c mockCloud, m *Machine)) {
	var running sync.WaitGroup
	for _, c := range mockClouds() {
		running.Go(func() {
			t.Run(c.name, func(t *testing.T) {
				m := newMachine(t, tree{dmiDir + "product_uuid": strings.ToUpper(testUUID)})
				m.Log = nil
				test(t, c, m)
			})
		})
	}
	running.Wait()
}

// soonOver returns a context for waiting on a service that is down.
func soonOver(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func TestReplies(t *testing.T) {
	forEachCloud(t, func(t *testing.T, c mockCloud, m *Machine) {
		with := func(replies ...http.HandlerFunc) Source { return c.source(t, m, c.handler(c.files(t), replies...)) }
		full := strings.Repeat("\x00\xff\r\n", int(m.MaxSize)/4)
		good := c.body(full)
		src := with(good)
		wantID(t, src, cmp.Or(c.id, "i-1"))
		if ref, _, _ := strings.Cut(src.Ref(), " endpoint"); ref != c.name || src.Network() == (c.name == "lxd") {
			t.Errorf("ref %q, network %v", src.Ref(), src.Network())
		}

		// Azure's 404 means "not yet".
		after404 := map[bool]string{true: full}[c.name == "azure"]
		for _, row := range []struct {
			name        string
			first       http.HandlerFunc
			want, fails string
		}{
			{"good", good, full, ""},
			{"429", status(429, "Retry-After", "0"), full, ""},
			{"503", status(503), full, ""},
			{"408", status(408), full, ""},
			{"cut short", cutShort, full, ""},
			{"404", status(404), after404, ""},
			{"empty", status(200), "", ""},
			{"204", status(204), "", ""},
			{"403", status(403), "", "403"},
			{"a byte too large", c.body(full + "x"), "", ErrTooLarge.Error() + " of 100 bytes"},
			{"far too large", c.body(full + full + full), "", ErrTooLarge.Error() + " of 100 bytes"},
			{"slow", silent, full, ""},
		} {
			if row.name == "slow" {
				m.Stall = 200 * time.Millisecond
			}
			data, err := with(row.first, good).UserData(t.Context())
			if row.fails != "" {
				wantError(t, err, row.fails)
			} else if err != nil || string(data) != row.want || row.want == "" && data != nil {
				t.Errorf("%s: got %q, %v", row.name, data, err)
			}
		}
		if _, err := with(status(503)).UserData(soonOver(t)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("an outage must be a failure: %v", err)
		}
		// A seed is on the user's own server, which may redirect.
		if c.name != "nocloud" {
			_, err := with(status(302, "Location", c.dataPath), good).UserData(t.Context())
			wantError(t, err, "302")
		}
	})
}

func TestBadReplyIsNoID(t *testing.T) {
	forEachCloud(t, func(t *testing.T, c mockCloud, m *Machine) {
		for _, body := range []string{"", "<html>SECRET</html>", "SECRET\nb"} {
			// A seed need not have an id.
			if c.idPath != "" && (c.name != "nocloud" || body != "") {
				_, err := c.source(t, m, c.handler(tree{c.idPath: body})).InstanceID(t.Context())
				wantError(t, err, "")
			}
		}
	})
}

func TestDescriptions(t *testing.T) {
	forEachCloud(t, func(t *testing.T, c mockCloud, m *Machine) {
		files := c.files(t)
		src := c.source(t, m, c.handler(files))
		wantDescription(t, src, everything, files["want"])
		var pieces string
		for _, part := range []Parts{Hostname, SSHKeys, Facts, Network} {
			pieces += show(src.Describe(t.Context(), part))
		}
		if pieces != files["want"] {
			t.Errorf("part by part, it describes\n%s", pieces)
		}
	})
}

func TestOnlyWhatIsWantedIsFetched(t *testing.T) {
	c := mockNamed("ec2")
	var mu sync.Mutex
	var asked []string
	h := c.handler(c.files(t))
	src := c.source(t, newMachine(t, nil), func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		asked = append(asked, r.RequestURI)
		mu.Unlock()
		h(w, r)
	})
	src.Describe(t.Context(), 0)
	src.Describe(t.Context(), Hostname)
	if got := strings.Join(asked, " "); got != "/latest/api/token /latest/meta-data/local-hostname" {
		t.Errorf("asked for %s", got)
	}
}

// Whichever file is damaged, the result is a warning, and none of its text gets through.
func TestDamagedDocuments(t *testing.T) {
	forEachCloud(t, func(t *testing.T, c mockCloud, m *Machine) {
		files := c.files(t)
		for name := range files {
			// An id's own file is no part of a description, and a few files only rank or pick a card.
			if name == "want" || strings.HasSuffix(name, "id") && name == c.idPath ||
				strings.HasSuffix(name, "-number") || strings.HasSuffix(name, "/mac") || c.name == "alibaba" && strings.HasSuffix(name, "ipv6s") {
				continue
			}
			for _, damage := range []string{"<SECRET>\n[Match]\n\x1b", strings.Repeat("SECRET", provider.MetaLimit/5)} {
				damaged := maps.Clone(files)
				damaged[name] = damage
				got := c.source(t, m, c.handler(damaged)).Describe(t.Context(), everything)
				if shown := show(got); len(got.Warnings) == 0 || strings.Contains(shown, "SECRET") {
					t.Errorf("with %s damaged (%d bytes), it describes\n%s", name, len(damage), shown)
				}
			}
		}
	})
}

func TestOutageIsOneWarning(t *testing.T) {
	forEachCloud(t, func(t *testing.T, c mockCloud, m *Machine) {
		got := c.source(t, m, status(503)).Describe(soonOver(t), Hostname|SSHKeys|Network)
		if got.Hostname != "" || got.Network != nil || len(got.Warnings) != 1 || !got.TimedOut {
			t.Errorf("it describes\n%s", show(got))
		}
	})
}
