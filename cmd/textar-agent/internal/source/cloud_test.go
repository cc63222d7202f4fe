//go:build linux

package source

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/policy"
)

// Detection asks no service: these tests only list the sources.
func TestDetection(t *testing.T) {
	const big, little = "EC2E1916-9099-7CAF-FD21-012345ABCDEF", "45e12aec-dcd1-b213-94ed-012345abcdef"
	for _, c := range []struct {
		want string
		dmi  tree
	}{
		{"ec2", tree{"product_uuid": big, "sys_vendor": "Amazon EC2"}},
		{"ec2", tree{"product_uuid": big, "product_serial": big}},
		{"ec2", tree{"product_uuid": little, "product_serial": "ec2ae145-d1dc-13b2-94ed-012345abcdef"}},
		{"ec2", tree{"product_uuid": little, "board_asset_tag": "i-0123"}},
		{"ec2", tree{"../../../hypervisor/uuid": big}},
		{"", tree{"product_uuid": big, "sys_vendor": "QEMU"}},
		{"", tree{"product_uuid": little, "../../../hypervisor/uuid": testUUID}},
		{"gce", tree{"product_name": "Google Compute Engine\n"}},
		{"gce", tree{"product_serial": "GoogleCloud-1"}},
		{"azure", tree{"chassis_asset_tag": "7783-7084-3265-9085-8269-3286-77\n"}},
		{"", tree{"sys_vendor": "Microsoft Corporation"}},
		{"openstack", tree{"product_name": "OpenStack Nova"}},
		{"openstack", tree{"chassis_asset_tag": "OpenStack Compute"}},
		{"digitalocean", tree{"sys_vendor": "DigitalOcean"}},
		{"hetzner", tree{"sys_vendor": "Hetzner"}},
	} {
		m := newMachine(t, tree{"/run/credentials/@system/textar.bundle": ""})
		for field, value := range c.dmi {
			write(t, m, tree{dmiDir + field: value})
		}
		wantRefs(t, m, auto(), strings.Fields("credential "+c.want)...)
	}
}

func TestDefaultEndpoints(t *testing.T) {
	m := newMachine(t, nil)
	if got := serviceOf(only(t, m, policy.Source{Name: "ec2"})).endpoints; len(got) != 2 {
		t.Errorf("%q", got)
	}
}

func (s *service) self() *service { return s }

func serviceOf(src Source) *service {
	return src.(found).provider.(interface{ self() *service }).self()
}

// mockCloud is a metadata service as its provider describes it.
type mockCloud struct {
	name, header, value, dataPath, idPath, idBody, id string
}

func mockClouds() []mockCloud {
	return []mockCloud{
		{"ec2", "X-aws-ec2-metadata-token", "token", "/latest/user-data", "/latest/meta-data/instance-id", "i-1", "i-1"},
		{"gce", "Metadata-Flavor", "Google", "/computeMetadata/v1/instance/attributes/user-data", "/computeMetadata/v1/instance/id", "42", "42"},
		{"azure", "Metadata", "true", "/metadata/instance/compute/userData?api-version=2021-01-01&format=text", "", "", testUUID},
		{"openstack", "", "", "/openstack/latest/user_data", "/openstack/latest/meta_data.json", `{"name":"a","uuid":"u-1"}`, "u-1"},
		{"digitalocean", "", "", "/metadata/v1/user-data", "/metadata/v1/id", "43", "43"},
		{"hetzner", "", "", "/hetzner/v1/userdata", "/hetzner/v1/metadata/instance-id", "44\n", "44"},
	}
}

func (c mockCloud) body(data string) http.HandlerFunc {
	if c.name == "azure" {
		data = base64.StdEncoding.EncodeToString([]byte(data))
	}
	return func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, data) }
}

// serve gives each reply in turn for the user-data, and then the last one.
func (c mockCloud) serve(t *testing.T, replies ...http.HandlerFunc) string {
	var calls atomic.Int64
	return serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case c.name == "ec2" && r.Method == "PUT" && r.RequestURI == "/latest/api/token" &&
			r.Header.Get("X-aws-ec2-metadata-token-ttl-seconds") == "21600":
			fmt.Fprint(w, c.value)
		case r.Method != "GET" || r.Header.Get(c.header) != c.value:
			w.WriteHeader(http.StatusBadRequest)
		case r.RequestURI == c.idPath:
			fmt.Fprint(w, c.idBody)
		case r.RequestURI == c.dataPath:
			replies[min(int(calls.Add(1)), len(replies))-1](w, r)
		default:
			w.WriteHeader(http.StatusNotFound)
		}
	})
}

func status(code int, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if header != nil {
			w.Header().Set(header[0], header[1])
		}
		w.WriteHeader(code)
	}
}

func TestClouds(t *testing.T) {
	for _, c := range mockClouds() {
		t.Run(c.name, func(t *testing.T) {
			m := newMachine(t, tree{dmiDir + "product_uuid": strings.ToUpper(testUUID)})
			with := func(replies ...http.HandlerFunc) Source {
				return only(t, m, policy.Source{Name: c.name, Endpoint: c.serve(t, replies...) + "/"})
			}
			full := strings.Repeat("\x00\xff\r\n", int(m.MaxSize)/4)
			good := c.body(full)
			src := with(good)
			wantID(t, src, c.id)
			wantData(t, src, full)
			if !src.Network() || src.Ref() != c.name {
				t.Errorf("ref %q, network %v", src.Ref(), src.Network())
			}

			cutShort := func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Length", "50")
				fmt.Fprint(w, "half")
			}
			wantData(t, with(status(503), status(429, "Retry-After", "0"), status(408), cutShort, good), full)
			wantData(t, with(status(204)), "")
			wantData(t, with(status(200)), "")
			if c.name == "azure" {
				wantData(t, with(status(404), status(410), good), full)
			} else {
				wantData(t, with(status(404), good), "")
			}

			for _, extra := range []string{"x", full + full} {
				if _, err := with(c.body(full + extra)).UserData(t.Context()); !errors.Is(err, ErrTooLarge) {
					t.Errorf("past the limit: %v", err)
				}
			}
			_, err := with(status(403), good).UserData(t.Context())
			wantError(t, err, "403")
			_, err = with(status(302, "Location", c.dataPath), good).UserData(t.Context())
			wantError(t, err, "302")

			outage := map[bool]int{false: 503, true: 404}[c.name == "azure"]
			ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
			defer cancel()
			if _, err := with(status(outage)).UserData(ctx); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("an outage must be a failure: %v", err)
			}

			m.Stall = 50 * time.Millisecond
			wantData(t, with(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, good), full)
		})
	}
}

func TestSlowStartAndNoProxy(t *testing.T) {
	for _, c := range mockClouds() {
		m := newMachine(t, nil)
		mock, loopback := strings.TrimPrefix(c.serve(t, c.body("data")), "http://"), m.Dial
		var dials atomic.Int64
		m.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
			if address != "mock.test:80" {
				t.Errorf("%s dialled %s", c.name, address)
			}
			if dials.Add(1) <= 3 {
				return nil, syscall.ECONNREFUSED
			}
			return loopback(ctx, network, mock)
		}
		wantData(t, only(t, m, policy.Source{Name: c.name, Endpoint: "http://mock.test"}), "data")
	}
}

func TestBadReplyIsNoID(t *testing.T) {
	for _, c := range mockClouds() {
		for _, c.idBody = range []string{"", "<html>SECRET</html>", "SECRET\nb"} {
			if c.idPath != "" {
				_, err := only(t, newMachine(t, nil), policy.Source{Name: c.name, Endpoint: c.serve(t)}).InstanceID(t.Context())
				wantError(t, err, "")
			}
		}
	}
}

func TestAzureNotBase64(t *testing.T) {
	url := serve(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<SECRET>") })
	_, err := only(t, newMachine(t, nil), policy.Source{Name: "azure", Endpoint: url}).UserData(t.Context())
	wantError(t, err, "base64")
}

func TestDigitalOceanSerial(t *testing.T) {
	m := newMachine(t, tree{dmiDir + "product_serial": "2756\n"})
	wantID(t, only(t, m, policy.Source{Name: "digitalocean", Endpoint: site(t, nil)}), "2756")
}

func TestEC2Tokens(t *testing.T) {
	// with makes a service that takes only the given token.
	with := func(put http.HandlerFunc, valid string) Source {
		url := serve(t, func(w http.ResponseWriter, r *http.Request) {
			switch {
			case r.Method == "PUT":
				put(w, r)
			case r.Header.Get("X-aws-ec2-metadata-token") != valid:
				w.WriteHeader(http.StatusUnauthorized)
			default:
				fmt.Fprint(w, "reply")
			}
		})
		return only(t, newMachine(t, nil), policy.Source{Name: "ec2", Endpoint: url})
	}
	var issued atomic.Int64
	issue := func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "SECRET", issued.Add(1)) }

	expired := with(issue, "SECRET2")
	wantData(t, expired, "reply")
	wantID(t, expired, "reply")
	if issued.Load() != 2 {
		t.Errorf("%d tokens were issued, want one that expired and one that is kept", issued.Load())
	}
	_, err := with(issue, "none").UserData(t.Context())
	wantError(t, err, "401")
	_, err = with(status(200), "none").UserData(t.Context())
	wantError(t, err, "not a token")
	wantData(t, with(status(404), ""), "reply")
	if _, err := with(status(403), "").InstanceID(t.Context()); !errors.Is(err, ErrNotPresent) {
		t.Errorf("switched off: %v", err)
	}

	down := with(status(503), "")
	six := with(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "six") }, "six")
	serviceOf(down).endpoints = append(serviceOf(down).endpoints, serviceOf(six).endpoints...)
	wantData(t, down, "reply")
}
