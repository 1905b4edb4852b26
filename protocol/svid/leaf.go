package svid

import (
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/peac"
)

// The subject is for servers that cannot read a URI name. It has no common name: many clients take that for a
// host name, and an agent's id may look like one. The revision stands apart, so that a renewal leaves the subject as it is.
var (
	oidAgentID    = asn1.ObjectIdentifier{0, 9, 2342, 19200300, 100, 1, 1} // UID
	oidWorkload   = asn1.ObjectIdentifier{2, 5, 4, 41}                     // name
	oidAttributes = asn1.ObjectIdentifier{2, 5, 29, 9}                     // the extension subjectDirectoryAttributes
	oidRevision   = asn1.ObjectIdentifier{2, 5, 4, 44}                     // generationQualifier
)

// An attribute is one of subjectDirectoryAttributes: RFC 5280, section 4.2.1.8.
type attribute struct {
	Type   asn1.ObjectIdentifier
	Values []string `asn1:"set"`
}

// Identity is what an agent's certificate says. It has no capabilities: those are in tokens.
type Identity struct {
	AgentID     string
	Workload    string // of an agent that joined under a trust rule
	Key         aip.PublicKey
	AIDRevision int64
	IssuedAt    time.Time
	ExpiresAt   time.Time
	Serial      *big.Int

	// Issue ignores these two, which follow from the CA.
	SPIFFEID string
	KeyID    string // of the CA
}

// NewSerial returns 126 random bits, as a number that always has 16 bytes in DER.
func NewSerial() *big.Int {
	var serial [16]byte
	rand.Read(serial[:])
	serial[0] = serial[0]&0x3f | 0x40
	return new(big.Int).SetBytes(serial[:])
}

// SerialText returns the serial as OpenSSL prints it.
func (id *Identity) SerialText() string { return strings.ToUpper(id.Serial.Text(16)) }

var errNoAgent = errors.New("the certificate is not an agent's")

// read returns what a certificate that ca signed says.
func (ca *CA) read(leaf *x509.Certificate) (*Identity, error) {
	key, err := jose.NewPublicKey(leaf.PublicKey)
	if err != nil || leaf.IsCA || len(leaf.URIs) != 1 {
		return nil, errNoAgent
	}
	id := &Identity{Key: key, IssuedAt: leaf.NotBefore.Add(timing.Skew), ExpiresAt: leaf.NotAfter, Serial: leaf.SerialNumber,
		SPIFFEID: leaf.URIs[0].String(), KeyID: ca.Key.Thumbprint()}
	var named bool
	if id.AgentID, named = peac.AgentOfSPIFFEID(ca.TrustDomain, id.SPIFFEID); !named {
		return nil, errNoAgent
	}
	for _, name := range leaf.Subject.Names {
		if name.Type.Equal(oidWorkload) {
			id.Workload, _ = name.Value.(string)
		}
	}
	id.AIDRevision, err = revisionIn(leaf)
	return id, err
}

func revisionIn(leaf *x509.Certificate) (int64, error) {
	i := slices.IndexFunc(leaf.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(oidAttributes) })
	if i < 0 {
		return 0, errNoAgent
	}
	var attributes []attribute
	if _, err := asn1.Unmarshal(leaf.Extensions[i].Value, &attributes); err != nil {
		return 0, errNoAgent
	}
	for _, a := range attributes {
		if a.Type.Equal(oidRevision) && len(a.Values) == 1 {
			return strconv.ParseInt(a.Values[0], 10, 64)
		}
	}
	return 0, errNoAgent
}
