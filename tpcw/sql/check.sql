-- Each consistency condition, with the number of rows that break it, from one snapshot.
-- Foreign keys are checked too, since a server can hold rows that it never checked itself.

WITH lines AS (SELECT ol_o_id AS o_id, sum(ol_qty) AS copies FROM order_line GROUP BY 1),
sales AS (
    SELECT ol_i_id AS i_id, sum(ol_qty) AS sold, max(ol_qty) AS largest
    FROM order_line, scale WHERE ol_o_id > scale.orders GROUP BY 1)
VALUES
('the loaded rows are all there', (
    SELECT count(*) FROM scale
    WHERE items <> (SELECT count(*) FROM item)
        OR customers <> (SELECT count(*) FROM customer WHERE c_id <= customers)
        OR scale.orders <> (SELECT count(*) FROM orders WHERE o_id <= scale.orders))),
('foreign keys resolve', (
    SELECT count(*) FROM (
        (SELECT addr_co_id FROM address UNION SELECT cx_co_id FROM cc_xacts EXCEPT SELECT co_id FROM country)
        UNION ALL (SELECT c_addr_id FROM customer UNION SELECT o_bill_addr_id FROM orders
                   UNION SELECT o_ship_addr_id FROM orders EXCEPT SELECT addr_id FROM address)
        UNION ALL (SELECT i_a_id FROM item EXCEPT SELECT a_id FROM author)
        UNION ALL (SELECT o_c_id FROM orders UNION SELECT sc_c_id FROM shopping_cart WHERE sc_c_id IS NOT NULL
                   EXCEPT SELECT c_id FROM customer)
        UNION ALL (SELECT ol_o_id FROM order_line UNION SELECT cx_o_id FROM cc_xacts EXCEPT SELECT o_id FROM orders)
        UNION ALL (SELECT ol_i_id FROM order_line UNION SELECT scl_i_id FROM shopping_cart_line
                   EXCEPT SELECT i_id FROM item)
        UNION ALL (SELECT scl_sc_id FROM shopping_cart_line EXCEPT SELECT sc_id FROM shopping_cart)
    ) dangling)),
('each item has five other items as related ones', (
    SELECT count(*) FROM item, scale WHERE 5 <> (
        SELECT count(DISTINCT related)
        FROM unnest(ARRAY[i_related1, i_related2, i_related3, i_related4, i_related5]) related
        WHERE related BETWEEN 1 AND items AND related <> i_id))),
('user names are unique', (SELECT count(*) - count(DISTINCT c_uname) FROM customer)),
('each order has lines, and a card payment of its total', (
    SELECT count(*) FROM orders LEFT JOIN lines USING (o_id) LEFT JOIN cc_xacts ON cx_o_id = o_id
    WHERE copies IS NULL OR cx_xact_amt IS DISTINCT FROM o_total)),
('new orders add up', (
    SELECT count(*) FROM scale, orders JOIN lines USING (o_id)
    WHERE o_id > scale.orders
        AND (o_tax <> round(o_sub_total * 0.0825, 2) OR o_total <> o_sub_total + o_tax + 3 + copies))),
('no change of stock is lost', (
    -- The loader's stock is a function of the id, and restocking adds 21.
    SELECT count(*) FROM item LEFT JOIN sales USING (i_id)
    WHERE (10 + i_id % 21 - coalesce(sold, 0) - i_stock) % 21 <> 0)),
('stock stays between 10 and 30', (
    SELECT count(*) FROM item LEFT JOIN sales USING (i_id)
    WHERE i_stock NOT BETWEEN 10 AND 30 AND coalesce(largest, 0) <= 21))
