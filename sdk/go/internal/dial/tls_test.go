package dial

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net/url"
	"os"
	"path/filepath"
	"testing"
	"time"

	"flame/internal/config"
)

type signer struct {
	certificate *x509.Certificate
	key         ed25519.PrivateKey
}

// issue makes an authority if the parent is nil.
func issue(t *testing.T, parent *signer, host, role string) *signer {
	public, key, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), BasicConstraintsValid: true, IsCA: parent == nil}
	if parent == nil {
		parent = &signer{template, key}
	} else {
		uri, _ := url.Parse(role)
		template.DNSNames = []string{host}
		template.URIs = []*url.URL{uri}
	}
	template.Subject.CommonName = rand.Text()
	encoded, err := x509.CreateCertificate(rand.Reader, template, parent.certificate, public, parent.key)
	if err != nil {
		t.Fatal(err)
	}
	certificate, err := x509.ParseCertificate(encoded)
	if err != nil {
		t.Fatal(err)
	}
	return &signer{certificate, key}
}

func TestAServerNeedsATrustedCertificateWithItsHostOrItsRole(t *testing.T) {
	ours := issue(t, nil, "", "")
	theirs := issue(t, nil, "", "")
	files := config.TLS{CAFile: filepath.Join(t.TempDir(), "ca.crt")}
	content := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ours.certificate.Raw})
	if err := os.WriteFile(files.CAFile, content, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, test := range []struct {
		authority  *signer
		host, role string
		accepted   bool
	}{
		{ours, "dialled", "other://role", true},
		{ours, "elsewhere", "flame://manager", true},
		{ours, "elsewhere", "flame://worker", false},
		{ours, "elsewhere", "flame://cache", false},
		{theirs, "dialled", "flame://manager", false},
	} {
		chain := []*x509.Certificate{issue(t, test.authority, test.host, test.role).certificate, test.authority.certificate}
		if err := verify(chain, files, "dialled", manager); (err == nil) != test.accepted {
			t.Errorf("%s as %s gave %v", test.host, test.role, err)
		}
		if verify(chain, config.TLS{}, "dialled", manager) == nil {
			t.Errorf("%s as %s passed with the system's roots", test.host, test.role)
		}
	}
}
