// Package cryptoki keeps logged-in connections to PKCS#11 tokens.
//
// PKCS#11 makes a module's initialisation and a token's login the state of the whole process, so
// every use of a module goes through this package. Calls block for as long as the module does.
package cryptoki
