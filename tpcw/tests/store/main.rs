//! The store on real clusters: emulated browsers, the checks, and a purchase in Chromium.

use std::path::Path;

use pgchorus_tests::{
    Background, Chromium, Cluster, Db, Finished, finish, free_port, http_get, plain_server,
    wait_for,
};
use serde_json::Value;
use tokio::process::Command;

fn tpcw(command: &str, dsn: &str) -> Command {
    let mut program = Command::new(env!("CARGO_BIN_EXE_tpcw"));
    program.args([command, "--dsn", dsn]);
    program
}

async fn load(dsn: &str) {
    finish(tpcw("load", dsn).args(["--items", "1000", "--browsers", "1"])).await.success();
}

async fn check(dsn: &str) -> Finished {
    finish(&mut tpcw("check", dsn)).await
}

async fn every_mix_runs_clean(protocol: &str) {
    let cluster = Cluster::start_with(&["--protocol", protocol]).await;
    load(&cluster.node(0).dsn).await;
    cluster.settle().await;
    for mix in ["browsing", "shopping", "ordering"] {
        let mut run = tpcw("run", &cluster.node(0).dsn);
        run.args(["--dsn", &cluster.node(1).dsn, "--dsn", &cluster.node(2).dsn, "--mix", mix]);
        run.args(["--browsers", "6", "--think-time", "0", "--duration", "2s", "--json"]);
        let report: Value = serde_json::from_str(&finish(&mut run).await.success()).expect("JSON");
        assert!(report["errors"] == 0 && report["wips"].as_f64() > Some(0.0), "{report}");
        assert_eq!(report["interactions"].as_object().map(|all| all.len()), Some(14));
    }
    cluster.assert_converged().await;
    check(&cluster.node(2).dsn).await.success();
}

#[tokio::test]
async fn every_mix_runs_clean_under_seq() {
    every_mix_runs_clean("seq").await;
}

#[tokio::test]
async fn every_mix_runs_clean_under_hybrid() {
    every_mix_runs_clean("hybrid").await;
}

#[tokio::test]
async fn every_mix_runs_clean_under_invalidation() {
    every_mix_runs_clean("invalidation").await;
}

#[tokio::test]
async fn a_seed_decides_the_rows_and_check_finds_what_is_wrong_with_them() {
    let server = plain_server().await;
    let (dsn, digest) =
        (server.dsn("app"), "SELECT md5(string_agg(i::text, '' ORDER BY i_id)) FROM item i");
    assert!(check(&dsn).await.failure(1).contains("run `tpcw load` first"));
    load(&dsn).await;
    let db = Db::connect(&dsn).await;
    let first = db.value(digest).await;
    check(&dsn).await.success();

    db.run(
        "SET session_replication_role = replica;
         UPDATE item SET i_stock = 31, i_related1 = i_id WHERE i_id = 5;
         DELETE FROM customer WHERE c_id = (SELECT o_c_id FROM orders WHERE o_id = 1);
         ALTER TABLE customer DROP CONSTRAINT customer_c_uname_key;
         UPDATE customer SET c_uname = 'twin' WHERE c_id < 5;
         INSERT INTO orders VALUES (DEFAULT, 9, now(), now(), 100, 8.25, 1, 'AIR', 1, 1, 'PENDING');
         INSERT INTO order_line VALUES (lastval(), 1, 7, 1, 0, '')",
    )
    .await;
    let Finished { code, stdout, .. } = check(&dsn).await;
    assert!(code == Some(1) && stdout.lines().all(|line| line.starts_with("FAILED")), "{stdout}");
    load(&dsn).await;
    assert_eq!(db.value(digest).await, first);
}

#[tokio::test]
async fn a_person_can_buy_a_book() {
    let server = plain_server().await;
    let (dsn, address) = (server.dsn("app"), format!("127.0.0.1:{}", free_port().unwrap()));
    load(&dsn).await;
    let _store = Background::spawn(tpcw("serve", &dsn).args(["--listen", &address]));
    let home = format!("http://{address}");
    wait_for("the store", async || http_get(&home, "/").await.is_some()).await;
    for (path, status) in
        [("/product?item=0", 404), ("/product?item=x", 400), ("/new?subject='", 400)]
    {
        assert_eq!(http_get(&home, path).await.unwrap().0, status, "{path}");
    }

    let browser = Chromium::open(&home, Path::new(env!("CARGO_TARGET_TMPDIR")).join("tpcw")).await;
    let hostile = "<i>'); --";
    browser.go("nav a[href='/search']", "Search").await;
    browser.fill("term", hostile).await;
    browser.go("main button", &format!("Results for {hostile}")).await;
    browser.go("nav .brand", "Welcome").await;
    browser.go("a[href='/best?subject=ARTS']", "Best sellers in arts").await;
    let title = browser.text("td a").await;
    browser.go("td a", &title).await;
    browser.go("main button", "Your cart").await;
    browser.go("a[href='/register']", "Check out").await;
    for (field, value) in
        [("first_name", hostile), ("last_name", "Ünal"), ("street1", "1 Quay"), ("city", "Cork")]
    {
        browser.fill(field, value).await;
    }
    browser.go("button[name=register]", &format!("Your order, {hostile} Ünal")).await;
    let (user, password) = (browser.text("dd").await, browser.text("dd:nth-of-type(2)").await);
    browser.fill("card_number", "4000 0000 0000 0002").await;
    browser.fill("card_expiry", "2040-01-01").await;
    browser.go("main button", "Thank you").await;
    let order = browser.text("strong").await;

    browser.go("nav a[href='/orders']", "Your last order").await;
    browser.fill("user", &user).await;
    browser.fill("password", &password).await;
    browser.go("main button", &format!("Order {order}")).await;
    browser.go("td a", &title).await;
    browser.go("a[href^='/admin']", &format!("Edit {title}")).await;
    browser.fill("cost", "12.50").await;
    browser.go("main button", "Saved").await;
    assert_eq!(browser.text("dd").await, "12.50");
    assert_eq!(Db::connect(&dsn).await.value("SELECT count(*) FROM shopping_cart_line").await, "0");
    check(&dsn).await.success();
}
