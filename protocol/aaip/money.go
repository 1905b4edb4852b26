package aaip

import (
	"errors"
	"math/big"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/currency"

	"github.com/agentroot/agentroot/internal/strictjson"
)

const amountForm = "must be a decimal number that is not negative, such as 49.99"

var (
	// A JSON number with no sign. The bounds keep a short text from becoming a huge integer.
	decimal   = regexp.MustCompile(`^(0|[1-9][0-9]{0,39})(\.[0-9]{1,60})?([eE][+-]?[0-9]{1,2})?$`)
	moneyText = regexp.MustCompile(`^([A-Za-z]{3})?[\s\p{Zs}]*([0-9.]+)[\s\p{Zs}]*([A-Za-z]{3})?$`)
	// The ISO 4217 codes that are younger than the table of x/text.
	newerCurrencies = []string{"MRU", "SLE", "UYW", "VED", "VES", "XAD", "XCG", "ZWG"}
)

// Amount is a decimal number, kept as text so that no digit is lost. In JSON it is a number or a string.
type Amount string

// MarshalJSON writes a number.
func (a Amount) MarshalJSON() ([]byte, error) {
	if decimal.MatchString(string(a)) {
		return []byte(a), nil
	}
	return strictjson.Marshal(string(a)) // for the reader to refuse by name
}

// UnmarshalJSON keeps the text, which is checked where the field's name is known.
func (a *Amount) UnmarshalJSON(data []byte) error {
	if strictjson.Unmarshal(data, (*string)(a)) != nil {
		*a = Amount(data)
	}
	return nil
}

// value returns nil for text that is not an amount.
func (a Amount) value() *big.Rat {
	if !decimal.MatchString(string(a)) {
		return nil
	}
	value, _ := new(big.Rat).SetString(string(a))
	return value
}

// Money is an amount in an ISO 4217 currency.
type Money struct {
	Value    Amount `json:"value"`
	Currency string `json:"currency"`
}

// ParseMoney reads an amount as people type it: "50 USD", "usd 49.99". It takes no commas and no symbols,
// whose meanings differ from place to place.
func ParseMoney(text string) (Money, error) {
	if parts := moneyText.FindStringSubmatch(strings.TrimSpace(text)); parts != nil {
		if m := (Money{Amount(parts[2]), strings.ToUpper(parts[1] + parts[3])}); m.check("") == nil {
			return m, nil
		}
	}
	return Money{}, errors.New(`an amount is a number with no commas and an ISO 4217 currency code, such as "49.99 USD"`)
}

func (m *Money) check(field string) error {
	switch {
	case m.Value == "":
		return missing(field + ".value")
	case m.Currency == "":
		return missing(field + ".currency")
	case m.Value.value() == nil:
		return malformed(field+".value", amountForm)
	}
	if unit, err := currency.ParseISO(m.Currency); (err != nil || unit.String() != m.Currency) && !slices.Contains(newerCurrencies, m.Currency) {
		return malformed(field+".currency", "must be an ISO 4217 code in capitals, such as USD")
	}
	return nil
}

// allows applies section 5.1.1.
func (m *Money) allows(action Action) error {
	const name = "max_amount"
	amount := action.Amount.value()
	switch {
	case action.Amount == "" || action.Currency == "":
		return violated(name, "the amount is limited to %s %s: state the action's amount and currency", m.Value, m.Currency)
	case amount == nil:
		return malformed("request.amount", amountForm)
	case len(action.Currency) != 3 || !strings.EqualFold(action.Currency, m.Currency):
		return violated(name, "the currency is %.20q, but the limit is in %s", action.Currency, m.Currency).with(action.Currency, m.Currency)
	case amount.Cmp(m.Value.value()) > 0:
		return violated(name, "Amount %s exceeds maximum %s %s", action.Amount, m.Value, m.Currency).with(action.Amount, m.Value)
	}
	return nil
}
