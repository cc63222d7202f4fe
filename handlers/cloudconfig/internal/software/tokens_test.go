package software

import "testing"

func TestTokensInURLs(t *testing.T) {
	for url, want := range map[string]bool{
		"https://a/x7Kq2mPz9LwB4nRt/org/deb":                          true,
		"https://a/xQKqVmPzHLwBcnRt/org/deb":                          true,
		"https://a/repo?token=0123456789abcdef0123456789abcdef":       true,
		"https://a/3f2a9c1e-7b4d-4e8a-9c21-5d6f7a8b9c0d/deb":          true,
		"https://snapshot.debian.org/archive/debian/20260101T000000Z": false,
		"https://a/repositories/home:/openSUSE_Leap_15.6/":            false,
		"https://a/ReleaseCandidates/kubernetescommunity":             false,
		"https://d1a2b3c4d5e6f7g8h9.example.net/debian":               false,
	} {
		if got := hasToken("deb " + url + " x7Kq2mPz9LwB4nRt main"); got != want {
			t.Errorf("%s: got %v", url, got)
		}
	}
}
