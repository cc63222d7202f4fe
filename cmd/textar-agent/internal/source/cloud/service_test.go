//go:build linux

package cloud

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/seed"
	"github.com/textaragent/textar-agent/policy"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type tree map[string]string

func write(t *testing.T, m *provider.Machine, files tree) {
	t.Helper()
	for name, content := range files {
		must(t, os.MkdirAll(filepath.Dir(m.Path(name)), 0o755))
		must(t, os.WriteFile(m.Path(name), []byte(content), 0o644))
	}
}

// newSearch has a machine with a tree of its own, which can reach nothing but loopback.
func newSearch(t *testing.T, files tree) *seed.Search {
	m := &provider.Machine{
		Root: t.TempDir(), MaxSize: 100,
		Backoff: func(int) time.Duration { return time.Millisecond },
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			if !strings.HasPrefix(address, "127.0.0.1:") {
				return nil, syscall.ENETUNREACH
			}
			return new(net.Dialer).DialContext(ctx, network, address)
		},
	}
	write(t, m, files)
	return &seed.Search{Machine: m, OnOtherCloud: func(string) bool { return false }}
}

// listed returns a platform's service that is not to be asked.
func listed(t *testing.T, p Platform, files tree) *service {
	return newService(p, newSearch(t, files), policy.Source{})
}

func serve(t *testing.T, h http.HandlerFunc) policy.Source {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return policy.Source{Endpoint: server.URL}
}

func reply(code int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(code)
		fmt.Fprint(w, body)
	}
}

func wantData(t *testing.T, s *service, want string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if data, err := s.source().UserData(ctx); err != nil || string(data) != want {
		t.Errorf("user-data %q, %v; want %q", data, err, want)
	}
}

func TestAddressesAndNeeds(t *testing.T) {
	const usual = "http://169.254.169.254"
	both := provider.Needs{DHCP: true, IPv6: true}
	for _, c := range []struct {
		platform       Platform
		endpoint, want string
		needs          provider.Needs
	}{
		{EC2(), "", usual + " http://[fd00:ec2::254]", both},
		{OpenStack(), "", usual + " http://[fe80::a9fe:a9fe]", both},
		{Hetzner(), "", usual, provider.Needs{DHCP: true}},
		{DigitalOcean(), "", usual, provider.Needs{DHCP: true, LinkLocal: true}},
		{CloudStack(), "", "http://data-server.", provider.Needs{DHCP: true}},
		{EC2(), "http://[::1]:81", "http://[::1]:81", provider.Needs{IPv6: true}},
		{CloudStack(), "http://mock.test", "http://mock.test", provider.Needs{}},
	} {
		s := newService(c.platform, newSearch(t, nil), policy.Source{Endpoint: c.endpoint})
		if got := strings.Join(s.endpoints, " "); got != c.want || s.source().Needs != c.needs {
			t.Errorf("the service at %s needs %+v; want %s and %+v", got, s.source().Needs, c.want, c.needs)
		}
	}
}

func TestNoWaitAfterThePlatformHasAnswered(t *testing.T) {
	search := newSearch(t, nil)
	search.Detected, search.Answered = true, true
	search.Links = func(provider.Needs) []provider.Link { t.Error("a temporary network was asked for"); return nil }
	silent := func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }
	for _, h := range []http.HandlerFunc{reply(503, ""), reply(404, ""), silent} {
		var requests atomic.Int64
		s := newService(OpenStack(), search, serve(t, func(w http.ResponseWriter, r *http.Request) { requests.Add(1); h(w, r) }))
		s.timeout /= 20
		src := findOpenStack(t.Context(), s)[0]
		_, err := src.UserData(t.Context())
		_, again := src.InstanceID(t.Context())
		if !errors.Is(err, provider.ErrNotPresent) || !errors.Is(again, provider.ErrNotPresent) || requests.Load() > 1 {
			t.Errorf("%v, then %v, after %d requests", err, again, requests.Load())
		}
	}

	// Once a service has answered, its failures are retried.
	var requests atomic.Int64
	s := newService(Hetzner(), search, serve(t, func(w http.ResponseWriter, _ *http.Request) {
		if requests.Add(1) == 2 {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		fmt.Fprint(w, "data")
	}))
	s.timeout *= 100
	wantData(t, s, "data")
	wantData(t, s, "data")

	search.Detected = false
	if newService(OpenStack(), search, policy.Source{}).timeout != 0 {
		t.Error("a service that the policy names is not waited for")
	}
}

func TestServiceThatMayBeOff(t *testing.T) {
	search := newSearch(t, nil)
	search.Detected = true
	s := newService(UpCloud(), search, serve(t, reply(503, "")))
	if s.timeout != optionalWait {
		t.Fatalf("it waits for %v", s.timeout)
	}
	s.timeout = 20 * time.Millisecond
	if _, err := s.source().UserData(t.Context()); !errors.Is(err, provider.ErrNotPresent) {
		t.Errorf("got %v", err)
	}
}

func TestSecondAddressAnswers(t *testing.T) {
	s := newService(EC2(), newSearch(t, nil), serve(t, reply(503, "")))
	s.endpoints = append(s.endpoints, serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			fmt.Fprint(w, "token")
		} else {
			fmt.Fprint(w, "data for ", r.Header.Get("X-aws-ec2-metadata-token"))
		}
	}).Endpoint)
	wantData(t, s, "data for token")
}

func TestLeaseLocatesTheService(t *testing.T) {
	s := newService(Hetzner(), newSearch(t, nil), serve(t, reply(200, "data")))
	s.dialer.Locate = func(_ context.Context, link provider.Link) netip.Addr {
		if link.Card == "" {
			return netip.MustParseAddr("127.0.0.2")
		}
		return link.Wireserver
	}
	s.m.Links = func(provider.Needs) []provider.Link {
		return []provider.Link{{Card: "eth0", Wireserver: netip.MustParseAddr("127.0.0.1")}}
	}
	wantData(t, s, "data")
}

func TestCloudStackRouter(t *testing.T) {
	s := listed(t, CloudStack(), nil)
	server, gateway := netip.MustParseAddr("10.1.1.2"), netip.MustParseAddr("10.1.1.10")
	if got := s.virtualRouter(t.Context(), provider.Link{Card: "eth0", DHCPServer: server, Gateway: gateway}); got != server {
		t.Errorf("through a lease: %v", got)
	}
	for name, lease := range (tree{
		"/run/systemd/netif/leases/2":   "ADDRESS=10.1.1.5\nSERVER_ADDRESS=10.1.1.2\n",
		"/run/NetworkManager/devices/2": "[dhcp4]\ndhcp4.dhcp_server_identifier=10.1.1.2\n",
	}) {
		if got := listed(t, CloudStack(), tree{name: lease}).dhcpServer(); got != server {
			t.Errorf("%s gives %v", name, got)
		}
	}
	// The gateway reads the same in either byte order.
	write(t, s.m.Machine, tree{"/proc/net/route": "Iface\tDestination\tGateway\neth0\t0001010A\t00000000\neth0\t00000000\t0A01010A\t0003\n"})
	if got := s.gateway(); got != gateway {
		t.Errorf("the gateway is %v", got)
	}
}
